"""What the roles exchange: datagrams, messages, connections and entries."""

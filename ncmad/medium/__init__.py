"""What lies between the sources' packets and the receiver's batches."""

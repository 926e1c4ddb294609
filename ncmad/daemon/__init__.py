"""Joins the state machines to sockets, files and the clock."""

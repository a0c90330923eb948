"""Sessions that turn a client's bytes into reply bytes. Nothing here touches a socket."""

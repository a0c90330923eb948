"""The HTTP interface. Nothing here touches a socket."""

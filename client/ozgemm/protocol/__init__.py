"""What a client and a server must agree on beyond the .proto file. The server imports it too."""

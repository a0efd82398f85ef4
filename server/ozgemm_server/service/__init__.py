"""gRPC in and out: settings, validation, authentication, health, metrics and logs."""

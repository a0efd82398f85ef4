"""What the tests share: servers, devices and operands."""

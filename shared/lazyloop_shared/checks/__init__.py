"""What a valid problem may still get wrong, tried at points across its domain."""

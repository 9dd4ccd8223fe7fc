"""What the service stores, so that another instance can go on."""

"""Where and how programs run: the device, the settings of JAX, compilation and its caches."""

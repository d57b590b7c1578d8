"""The policies. Each is one object, which `registry` lists."""

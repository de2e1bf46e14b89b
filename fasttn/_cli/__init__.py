"""The `fasttn` command. Each of its commands is a module with a function `run`."""

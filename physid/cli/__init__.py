"""The command line: `main` reads the arguments, and each verb is a module with a function `run`."""

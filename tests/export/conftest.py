from export.compiler import build  # noqa: F401

"""The engine for models of many states. Their equations become tables, which a short compiled loop works through."""

"""What JAX and XLA need from us: closure conversion, caching, batching and work-arounds."""

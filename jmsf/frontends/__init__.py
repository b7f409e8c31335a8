"""What `jmsf`, `jmsf.numpy` and `jmsf.torch` share, and what users store."""

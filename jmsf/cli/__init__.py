"""The `jmsf` command."""

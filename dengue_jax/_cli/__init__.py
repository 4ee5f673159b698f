"""The ``dengue-jax`` command. Subcommands import lazily, so that help is quick."""

"""The formats of saved fits, posteriors and checkpoints. docs/saving.md describes them."""

"""The mathematics: arrays only, with no engine and no I/O. docs/proofs.md has the proofs."""

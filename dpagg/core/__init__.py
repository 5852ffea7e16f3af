"""The mathematics: numpy only, with no engine and no I/O. docs/proofs.md has the proofs."""

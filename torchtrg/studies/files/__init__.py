"""The files that studies write and read: results and checkpoints."""

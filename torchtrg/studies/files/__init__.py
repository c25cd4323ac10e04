"""The files that studies write and read: results, checkpoints, and text as people save it."""

"""The ways out of the gateway. Each sees the model, the reading log and the write service, never a register."""

"""What can be learnt from a solution once there is one."""

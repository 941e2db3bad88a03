"""What a fit offers to the rooms after this one."""

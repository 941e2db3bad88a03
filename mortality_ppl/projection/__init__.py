"""What any fit or life table says of the future: rates, single ages, life tables and causes."""

"""Places as users have them: tables of stations, and files of regions."""

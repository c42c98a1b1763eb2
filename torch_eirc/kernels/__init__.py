"""The time loops as operators: portable torch operations, and a folder for each back end."""

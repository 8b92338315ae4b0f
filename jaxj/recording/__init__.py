"""How the data were recorded: what each tied value stands for, and what the rows are worth."""

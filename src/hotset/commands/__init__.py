"""What clients can ask for, whichever protocol they ask in. `catalog` lists it all."""

"""The networks that give the force in a bond."""

"""The three kinds of fit, behind one interface. Arrays only."""

"""The flat, scaled form of a problem on unit time, which is all that a method sees."""

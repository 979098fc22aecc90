"""Samplers that several families share: exact ones by rejection, and Markov chains for the rest."""

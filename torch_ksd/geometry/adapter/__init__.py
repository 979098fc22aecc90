"""What the library needs of a space: `KillingFields`, and the parts that it is made of."""

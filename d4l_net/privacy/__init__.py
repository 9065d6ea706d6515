"""The building blocks of --masks and --epsilon: secret streams, sums that hide their terms, and the accounting."""

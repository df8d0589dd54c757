"""Networks, and training them with Lightning. Private."""

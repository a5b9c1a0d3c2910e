"""What is known of the present state, and the tests of the assumptions behind that."""

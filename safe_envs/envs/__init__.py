"""Episodes, and the Gymnasium environments that run them."""

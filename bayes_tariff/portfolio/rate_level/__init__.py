"""Past claims and premiums at one level: ultimate, the prices of one day, and today's rates."""

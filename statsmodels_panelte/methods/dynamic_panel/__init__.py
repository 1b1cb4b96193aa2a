"""Dynamic panel GMM: Arellano and Bond (1991), and Blundell and Bond (1998)."""

"""What certificates, designs and proofs of safety hold."""

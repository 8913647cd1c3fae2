"""The plain MPC that a campaign is compared with. It promises nothing."""

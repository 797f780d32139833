"""Reading, replaying, checking and plotting CAN logs."""

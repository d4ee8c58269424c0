"""What a run leaves: plain values, which storage keeps and views show."""

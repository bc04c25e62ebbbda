//! Bus messages, gossip, epochs, elections and routing.

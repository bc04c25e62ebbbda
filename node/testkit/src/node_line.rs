//! `CLUSTER NODES`, parsed independently of the code under test.

use std::net::SocketAddr;

use slotwise_resp::{Slot, SlotSet};

#[derive(Clone, Debug, PartialEq)]
pub struct NodeLine {
    pub id: String,
    /// `None` while the node's IP is unknown.
    pub address: Option<SocketAddr>,
    pub flags: Vec<String>,
    /// The id of its primary, if it is a replica.
    pub primary: Option<String>,
    pub config_epoch: u64,
    pub connected: bool,
    pub slots: SlotSet,
    /// Slots in mid-move, as printed: `[93->-id]` or `[93-<-id]`.
    pub open_slots: Vec<String>,
}

impl NodeLine {
    /// Ordered by id.
    #[track_caller]
    pub fn parse_all(text: &str) -> Vec<NodeLine> {
        let lines: Option<Vec<_>> = text.lines().map(NodeLine::parse).collect();
        let Some(mut lines) = lines else { panic!("malformed CLUSTER NODES:\n{text}") };
        lines.sort_by(|a, b| a.id.cmp(&b.id));
        lines
    }

    fn parse(line: &str) -> Option<NodeLine> {
        let words: Vec<_> = line.split(' ').collect();
        let [id, address, flags, primary, _ping, _pong, epoch, link, ranges @ ..] = &words[..] else { return None };
        let (ip, port) = address.split_once('@')?.0.rsplit_once(':')?;
        let (open, owned): (Vec<&str>, Vec<&str>) = ranges.iter().partition(|range| range.starts_with('['));
        let mut slots = SlotSet::new();
        for range in owned {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            for slot in Slot::new(first.parse::<u16>().ok()?)?.through(Slot::new(last.parse::<u16>().ok()?)?) {
                slots.insert(slot);
            }
        }
        Some(NodeLine {
            id: id.to_string(),
            address: ip.parse().ok().zip(port.parse().ok()).map(|(ip, port)| SocketAddr::new(ip, port)),
            flags: flags.split(',').map(String::from).collect(),
            primary: (*primary != "-").then(|| primary.to_string()),
            config_epoch: epoch.parse().ok()?,
            connected: *link == "connected",
            slots,
            open_slots: open.into_iter().map(String::from).collect(),
        })
    }

    /// Such as `myself`, `master`, `slave`, `fail?` or `fail`.
    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    pub fn is_healthy(&self) -> bool {
        self.connected && !["fail", "fail?", "handshake", "noaddr"].iter().any(|flag| self.has_flag(flag))
    }
}

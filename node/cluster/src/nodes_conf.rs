//! nodes.conf and `CLUSTER NODES`, which share a line format with Redis 7.2.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use slotwise_resp::{Slot, SlotSet};

use crate::node::is_plain_name;
use crate::roster::Roster;
use crate::wire::NodeFlags;
use crate::{Epoch, Move, Node, NodeId, Ports, Role, ShardId, SlotMap};

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::PRIMARY, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

/// One node's line, without its end.
pub(crate) struct Line<'a> {
    pub node: &'a Node,
    pub is_myself: bool,
    pub connected: bool,
    /// A replica shows its primary's.
    pub epoch: Epoch,
    pub slots: &'a SlotSet,
    pub moves: Option<&'a BTreeMap<Slot, Move>>,
    pub style: Style,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    /// With the extra fields after the hostname, which clients' parsers do not expect.
    File,
    Reply {
        tls: bool,
    },
    /// For a client that came by the external port, about a node that has an external address.
    External,
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.node;
        write!(f, "{} ", node.id)?;
        if let (Style::External, Some(external)) = (self.style, &node.external) {
            write!(f, "{external}@{}", node.ports.bus)?;
        } else {
            if let Some(ip) = node.ip {
                write!(f, "{ip}")?;
            }
            write!(f, ":{}@{}", node.ports.client(self.style == Style::Reply { tls: true }), node.ports.bus)?;
            if self.style == Style::File || !node.hostname.is_empty() {
                write!(f, ",{}", node.hostname)?;
            }
        }
        if self.style == Style::File {
            write!(f, ",tls-port={}", node.ports.tls)?;
            if !node.human_name.is_empty() {
                write!(f, ",nodename={}", node.human_name)?;
            }
            write!(f, ",shard-id={}", node.shard)?;
        }
        let flags = node.flags(self.is_myself);
        for (index, (_, name)) in FLAG_NAMES.iter().filter(|(flag, _)| flags.contains(*flag)).enumerate() {
            f.write_char(if index == 0 { ' ' } else { ',' })?;
            f.write_str(name)?;
        }
        write!(
            f,
            " {} {} {} {} {}",
            node.primary().as_ref().map_or("-", NodeId::as_str),
            node.health.ping_sent.unwrap_or_default().0,
            node.health.pong_received.unwrap_or_default().0,
            self.epoch,
            if self.connected { "connected" } else { "disconnected" },
        )?;
        if !self.slots.is_empty() {
            write!(f, " {}", self.slots)?;
        }
        self.moves.into_iter().flatten().try_for_each(|(&slot, &open)| write!(f, " {}", OpenMove(slot, open)))
    }
}

pub(crate) struct OpenMove(pub Slot, pub Move);

impl fmt::Display for OpenMove {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            OpenMove(slot, Move::MigratingTo(peer)) => write!(f, "[{slot}->-{peer}]"),
            OpenMove(slot, Move::ImportingFrom(peer)) => write!(f, "[{slot}-<-{peer}]"),
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct NodesConfError {
    pub line: usize,
    pub problem: String,
}

/// What a node remembers from its last run. Failure flags are not among it: they were true of other processes.
#[derive(Debug)]
pub struct NodesConf {
    pub(crate) myself: NodeId,
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    pub(crate) slots: SlotMap,
    pub(crate) moves: BTreeMap<Slot, Move>,
    pub(crate) current_epoch: Epoch,
    pub(crate) last_vote_epoch: Epoch,
    pub(crate) roster: Roster,
}

#[derive(Default)]
struct Parser {
    myself: Option<NodeId>,
    nodes: BTreeMap<NodeId, Node>,
    slots: SlotMap,
    moves: BTreeMap<Slot, Move>,
    /// The current epoch, and that of the last vote.
    epochs: Option<(Epoch, Epoch)>,
}

impl NodesConf {
    /// `None` for an empty file, which is a new node's. `tls` says what kind a port is in a file from before Redis 7.2.
    pub fn parse(text: &[u8], tls: bool) -> Result<Option<NodesConf>, NodesConfError> {
        let mut parser = Parser::default();
        let mut last_line = None;
        for (line, bytes) in (1..).zip(text.split(|&byte| byte == b'\n')) {
            let words = str::from_utf8(bytes).map(|text| text.split_ascii_whitespace().collect::<Vec<_>>());
            match words.as_deref() {
                Err(_) => Err("this is not text".to_owned()),
                Ok([]) => continue,
                Ok(["vars", pairs @ ..]) => parser.variables(pairs),
                Ok(words) => parser.node(words, tls),
            }
            .map_err(|problem| NodesConfError { line, problem })?;
            last_line = Some(line);
        }
        let Some(line) = last_line else { return Ok(None) };
        let missing = |problem: &str| NodesConfError { line, problem: problem.to_owned() };
        let Parser { myself, nodes, slots, mut moves, epochs } = parser;
        let myself = myself.ok_or_else(|| missing("the file ends, and no node has the flag \"myself\""))?;
        // Without the epoch of its last vote, a node could vote twice.
        let (current_epoch, last_vote_epoch) =
            epochs.ok_or_else(|| missing("the file ends before its \"vars\" line"))?;
        if !text.ends_with(b"\n") {
            return Err(missing("the file ends in the middle of a line"));
        }
        let current_epoch = nodes.values().map(|node| node.config_epoch).fold(current_epoch, Epoch::max);
        moves.retain(|_, open| nodes.contains_key(&open.peer()));
        Ok(Some(NodesConf { myself, nodes, slots, moves, current_epoch, last_vote_epoch, roster: Roster::default() }))
    }

    /// Adds what the file beside nodes.conf held: see [`crate::Save::roster`].
    pub fn with_roster(self, text: &[u8]) -> Result<NodesConf, NodesConfError> {
        Ok(NodesConf { roster: Roster::parse(&String::from_utf8_lossy(text))?, ..self })
    }
}

pub(crate) fn invalid(what: &str, word: &str) -> String {
    format!("{word:?} is not a valid {what}")
}

pub(crate) fn number<T: std::str::FromStr>(what: &str, word: &str) -> Result<T, String> {
    word.parse().map_err(|_| invalid(what, word))
}

pub(crate) fn node_id(word: &str) -> Result<NodeId, String> {
    NodeId::parse(word.as_bytes()).ok_or_else(|| invalid("node id", word))
}

fn slot(word: &str) -> Result<Slot, String> {
    Slot::new(number::<u16>("slot", word)?).ok_or_else(|| invalid("slot", word))
}

/// `None` for a word that is not in brackets.
pub(crate) fn open_move(word: &str) -> Result<Option<(Slot, Move)>, String> {
    let Some(open) = word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) else { return Ok(None) };
    let (number, open) = match (open.split_once("->-"), open.split_once("-<-")) {
        (Some((number, peer)), _) => (number, Move::MigratingTo(node_id(peer)?)),
        (_, Some((number, peer))) => (number, Move::ImportingFrom(node_id(peer)?)),
        _ => return Err(invalid("slot migration", word)),
    };
    Ok(Some((slot(number)?, open)))
}

pub(crate) fn slot_range(word: &str) -> Result<RangeInclusive<Slot>, String> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some(slot(first)?..=slot(last)?).filter(|range| !range.is_empty()).ok_or_else(|| invalid("slot range", word))
}

fn name(word: &str) -> Result<String, String> {
    if is_plain_name(word) { Ok(word.to_owned()) } else { Err(invalid("name", word)) }
}

impl Parser {
    fn variables(&mut self, words: &[&str]) -> Result<(), String> {
        let epoch = |name: &str| {
            let pair = words.as_chunks().0.iter().find(|[key, _]| *key == name);
            number("epoch", pair.ok_or_else(|| format!("{name} is missing"))?[1]).map(Epoch)
        };
        self.epochs = Some((epoch("currentEpoch")?, epoch("lastVoteEpoch")?));
        Ok(())
    }

    fn node(&mut self, words: &[&str], tls: bool) -> Result<(), String> {
        let [id, address, flag_names, primary, _ping, _pong, epoch, _link, slots @ ..] = words else {
            return Err(format!("a node needs 8 fields, and there are {}", words.len()));
        };
        let mut node = parse_address(node_id(id)?, address, tls)?;
        let mut flags = NodeFlags::empty();
        for word in flag_names.split(',').filter(|&word| word != "noflags") {
            flags |= FLAG_NAMES.iter().find(|(_, name)| *name == word).ok_or_else(|| invalid("flag", word))?.0;
        }
        let primary = (*primary != "-").then(|| node_id(primary)).transpose()?;
        if primary == Some(node.id) {
            return Err(format!("node {} is its own primary", node.id));
        }
        let epoch = Epoch(number("epoch", epoch)?);
        if flags.contains(NodeFlags::REPLICA) {
            node.role = Role::Replica(primary);
        } else {
            node.config_epoch = epoch;
        }
        node.no_failover = flags.contains(NodeFlags::NO_FAILOVER);
        if flags.contains(NodeFlags::HANDSHAKE) {
            return Ok(());
        }
        if flags.contains(NodeFlags::MYSELF) && self.myself.replace(node.id).is_some() {
            return Err("a second node has the flag \"myself\"".to_owned());
        }
        slots.iter().try_for_each(|word| self.slots(node.id, word))?;
        match self.nodes.insert(node.id, node) {
            Some(twin) => Err(format!("node {} is listed twice", twin.id)),
            None => Ok(()),
        }
    }

    fn slots(&mut self, owner: NodeId, word: &str) -> Result<(), String> {
        if let Some((slot, open)) = open_move(word)? {
            self.moves.insert(slot, open);
            return Ok(());
        }
        let (first, last) = slot_range(word)?.into_inner();
        let range = first.through(last);
        if let Some(taken) = range.clone().find(|&slot| self.slots.owner(slot).is_some()) {
            return Err(format!("slot {taken} has two owners"));
        }
        self.slots.assign(range, Some(owner));
        Ok(())
    }
}

/// `ip:port[@bus-port][,hostname[,field=value]…]`
fn parse_address(id: NodeId, word: &str, tls: bool) -> Result<Node, String> {
    let mut parts = word.split(',');
    let (ip, ports) = parts.next().and_then(|part| part.rsplit_once(':')).ok_or_else(|| invalid("address", word))?;
    let ip = (!ip.is_empty()).then(|| number::<IpAddr>("IP address", ip)).transpose()?;
    let (port, bus) = ports.split_once('@').map_or((ports, None), |(port, bus)| (port, Some(bus)));
    let port: u16 = number("port", port)?;
    let bus = bus.map_or(Ok(port.saturating_add(Ports::BUS_OFFSET)), |bus| number("port", bus))?;
    let mut node = Node::new(id, ip, Ports::from_wire([port, 0, bus], tls));
    node.hostname = name(parts.next().unwrap_or_default())?;
    for field in parts {
        match field.split_once('=') {
            Some(("shard-id", shard)) => {
                node.shard = ShardId::parse(shard.as_bytes()).ok_or_else(|| invalid("shard id", shard))?;
            }
            Some(("nodename", human_name)) => node.human_name = name(human_name)?,
            Some(("tls-port", other)) => node.ports = Ports { tcp: port, tls: number("port", other)?, bus },
            Some(("tcp-port", other)) => node.ports = Ports { tls: port, tcp: number("port", other)?, bus },
            _ => return Err(invalid("address field", field)),
        }
    }
    Ok(node)
}

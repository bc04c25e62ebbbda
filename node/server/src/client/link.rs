//! Connections that the server opens: to its primary, or to the target of a MIGRATE.

use super::{ClientFlags, ClientId, Kind};
use crate::{Peer, Server};

/// Who is told of a link's events. For `Received` it answers with how many bytes it has used; the rest comes again,
/// with the next bytes or after [`Server::resume`].
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub handle: fn(&mut Server, ClientId, LinkEvent) -> usize,
}

#[derive(Clone, Copy, Debug)]
pub enum LinkEvent<'a> {
    Connected,
    Received(&'a [u8]),
    /// With the cause. Also when it never connected, and when we closed it.
    Closed(&'a str),
}

impl Server {
    /// What is sent to the link before it has connected waits for that.
    pub(crate) fn open_link(&mut self, host: &str, port: u16, link: Link) -> ClientId {
        let id = self.add_link(link);
        self.host.network.connect(id, host, port);
        id
    }

    /// For moving keys: as in Redis, `tls-cluster` decides whether it has TLS, and not `tls-replication`.
    pub(crate) fn open_link_as_member(&mut self, host: &str, port: u16, link: Link) -> ClientId {
        let id = self.add_link(link);
        self.host.network.connect_as_member(id, host, port);
        id
    }

    fn add_link(&mut self, link: Link) -> ClientId {
        let id = self.add_client(Kind::Link(link), Peer::None);
        self.clients.give_flag(id, ClientFlags::CONNECTING);
        id
    }

    pub(crate) fn link_connected(&mut self, id: ClientId, peer: Peer) {
        let Some(client) = self.clients.get_mut(id).filter(|client| !client.is(ClientFlags::CLOSED)) else { return };
        client.peer = peer;
        client.flags.remove(ClientFlags::CONNECTING);
        if let Kind::Link(link) = client.kind {
            (link.handle)(self, id, LinkEvent::Connected);
        }
        self.clients.want_flush(id);
        self.clients.mark_readable(id, false);
    }
}

//! Servers formed into a cluster.

use std::ops::{Index, IndexMut};

use slotwise_resp::Slot;

use crate::{ClusterClient, Dataset, NodeLine, Program, Server, command, until};

/// `cluster[i]` is a node. With `n` shards the first `n` start as primaries, with even runs of slots in order, and a
/// later node `i` as a replica of node `i % n`.
#[derive(Debug)]
pub struct Cluster {
    pub nodes: Vec<Server>,
}

impl Cluster {
    /// Starts the nodes, each with `directives`, and waits until the cluster has settled.
    #[track_caller]
    pub fn start(program: impl Into<Program>, shards: usize, replicas_per_shard: usize, directives: &str) -> Cluster {
        let program = program.into();
        let nodes = (0..shards * (1 + replicas_per_shard)).map(|_| Cluster::new_node(&program, directives));
        Cluster::form(nodes.collect(), shards)
    }

    /// A server in cluster mode that has met nobody.
    #[track_caller]
    pub fn new_node(program: impl Into<Program>, directives: &str) -> Server {
        Server::start(program, &format!("--cluster-enabled yes {directives}"))
    }

    /// Forms new nodes, which may be of different programs, into a cluster.
    #[track_caller]
    pub fn form(nodes: Vec<Server>, shards: usize) -> Cluster {
        let cluster = Cluster { nodes };
        // Rounded as `redis-cli --cluster create` rounds.
        let boundary = |shard: usize| (2 * shard * Slot::COUNT + shards) / (2 * shards);
        for (index, node) in cluster.nodes.iter().enumerate() {
            let mut client = node.client();
            client.ok(command!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
            if index < shards {
                let mut request = command!["CLUSTER", "ADDSLOTS"];
                request.extend((boundary(index)..boundary(index + 1)).map(|slot| slot.to_string().into_bytes()));
                client.ok(request);
            }
        }
        (0..cluster.nodes.len()).for_each(|index| cluster.introduce(index));
        cluster.wait_settled();
        for index in shards..cluster.nodes.len() {
            cluster[index].client().ok(["CLUSTER", "REPLICATE", &cluster.id(index % shards)]);
        }
        for index in shards..cluster.nodes.len() {
            cluster[index].wait_in_sync_with(&cluster[index % shards]);
        }
        cluster.wait_settled();
        cluster
    }

    /// Adds a new node as a primary with no slots, and gives its index.
    #[track_caller]
    pub fn join(&mut self, node: Server) -> usize {
        self.nodes.push(node);
        self.introduce(self.nodes.len() - 1);
        self.wait_settled();
        self.nodes.len() - 1
    }

    /// Meeting every earlier node is quicker than waiting for gossip.
    #[track_caller]
    fn introduce(&self, index: usize) {
        let meetings = self.nodes[..index].iter().map(|other| command!["CLUSTER", "MEET", "127.0.0.1", other.port()]);
        self[index].client().run_all(meetings);
    }

    #[track_caller]
    pub fn id(&self, index: usize) -> String {
        self[index].client().text("CLUSTER MYID")
    }

    /// One node's `CLUSTER NODES`, ordered by id.
    #[track_caller]
    pub fn view(&self, index: usize) -> Vec<NodeLine> {
        NodeLine::parse_all(&self[index].client().text("CLUSTER NODES"))
    }

    /// What a node says of itself.
    #[track_caller]
    pub fn myself(&self, index: usize) -> NodeLine {
        self.view(index).into_iter().find(|line| line.has_flag("myself")).expect("a node lists itself")
    }

    /// The running node that claims to be the primary for `key`.
    #[track_caller]
    pub fn primary_of(&self, key: impl AsRef<[u8]>) -> usize {
        let slot = Slot::of_key(key.as_ref());
        let mut running = (0..self.nodes.len()).filter(|&index| self[index].try_client().is_ok());
        running.find(|&index| self.myself(index).slots.contains(slot)).expect("a node claims the key's slot")
    }

    /// Waits until every node is up, serves, suspects nobody, and has the same view of roles and slots.
    #[track_caller]
    pub fn wait_settled(&self) {
        let shape = |view: &[NodeLine]| -> Vec<_> {
            view.iter().map(|line| (line.id.clone(), line.primary.clone(), line.slots.clone())).collect()
        };
        until("the cluster to settle", || {
            let first = shape(&self.view(0));
            for index in 0..self.nodes.len() {
                let mut client = self[index].client();
                let text = client.text("CLUSTER NODES");
                let view = NodeLine::parse_all(&text);
                let whole = view.len() == self.nodes.len() && view.iter().all(NodeLine::is_healthy);
                if !whole || shape(&view) != first || client.cluster_info().get("cluster_state") != Some("ok") {
                    return Err((index, text));
                }
            }
            Ok(())
        });
    }

    /// A client that follows redirects.
    pub fn client(&self) -> ClusterClient {
        ClusterClient::new(self.nodes.iter().map(Server::address), self[0].password())
    }

    /// The keys of all primaries.
    #[track_caller]
    pub fn dataset(&self) -> Dataset {
        let mut all = Dataset::default();
        for index in (0..self.nodes.len()).filter(|&index| self[index].try_client().is_ok()) {
            if self.myself(index).primary.is_none() {
                all.merge(Dataset::of(&self[index]));
            }
        }
        all
    }
}

impl Index<usize> for Cluster {
    type Output = Server;

    fn index(&self, index: usize) -> &Server {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Server {
        &mut self.nodes[index]
    }
}

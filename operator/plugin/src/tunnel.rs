//! Connections to nodes, each through a port-forward of the API server.

use anyhow::{Context, bail};
use k8s_openapi::api::core::v1::{Pod, Secret};
use slotwise_access::{Access, Stream, User};
use slotwise_api::names;
use slotwise_resp::{Value, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::session::Session;

const READ_BYTES: usize = 1 << 20;

/// The API server allows this user no port-forward, which says nothing about the node behind it.
#[derive(Debug)]
pub struct Forbidden;

impl std::fmt::Display for Forbidden {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("forbidden: reaching the nodes takes the verbs get and create on pods/portforward")
    }
}

pub struct Tunnels<'a> {
    session: &'a Session,
    access: Access,
}

impl Tunnels<'_> {
    /// With the cluster's own password and certificates, which stay in memory.
    pub async fn to<'a>(session: &'a Session, cluster: &str, user: User) -> anyhow::Result<Tunnels<'a>> {
        let name = names::access_secret(cluster);
        let secret = session.ask(session.api::<Secret>().get(&name)).await?;
        let entries = secret.data.unwrap_or_default().into_iter().map(|(key, value)| (key, value.0)).collect();
        let access = Access::from_entries(&entries, user).with_context(|| format!("the Secret {name}"))?;
        Ok(Tunnels { session, access })
    }

    pub async fn open(&self, pod: &str, port: u16) -> anyhow::Result<Connection> {
        let limit = self.session.request_timeout;
        let opened = tokio::time::timeout(limit, self.log_in(pod, port)).await;
        Ok(Connection {
            stream: opened.ok().with_context(|| format!("no answer within {limit:?}"))??,
            input: Vec::new(),
        })
    }

    async fn log_in(&self, pod: &str, port: u16) -> anyhow::Result<Stream> {
        let mut forwarder = match self.session.api::<Pod>().portforward(pod, &[port]).await {
            Err(kube::Error::Api(refusal)) if refusal.is_forbidden() => bail!(Forbidden),
            outcome => outcome.context("forwarding its port")?,
        };
        let way = forwarder.take_stream(port).context("the port was not forwarded")?;
        Ok(self.access.open(way).await?)
    }
}

pub struct Connection {
    stream: Stream,
    input: Vec<u8>,
}

impl Connection {
    /// One reply for each command, error replies included.
    pub async fn call<'a>(&mut self, commands: impl IntoIterator<Item = &'a [Vec<u8>]>) -> anyhow::Result<Vec<Value>> {
        /// Few enough that their replies fit in the tunnel's buffers while nobody reads.
        const COMMANDS_A_ROUND: usize = 2048;
        let mut replies = Vec::new();
        for round in commands.into_iter().collect::<Vec<_>>().chunks(COMMANDS_A_ROUND) {
            let mut request = Vec::new();
            round.iter().for_each(|command| encode_command(&mut request, command));
            self.stream.write_all(&request).await?;
            self.stream.flush().await?;
            for _ in round {
                replies.push(self.read().await?);
            }
        }
        Ok(replies)
    }

    pub async fn read(&mut self) -> anyhow::Result<Value> {
        loop {
            if let Some((value, length)) = Value::parse(&self.input)? {
                self.input.drain(..length);
                return Ok(value);
            }
            self.input.reserve(READ_BYTES);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                bail!("the connection was closed");
            }
        }
    }
}

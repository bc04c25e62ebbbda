//! Opens connections that are ready for commands. Nothing here has a timeout: that is the caller's.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::socket2::{SockRef, TcpKeepalive};
use redis::{AsyncConnectionConfig, RedisConnectionInfo};
use slotwise_resp::encode_command;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Access;

const PROBE_EVERY: Duration = Duration::from_secs(3);
const LONGEST_AUTH_REPLY: usize = 1024;

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Duplex for T {}

/// With TLS it buffers, so a write must be followed by a flush.
pub type Stream = Box<dyn Duplex>;

impl Access {
    /// A refused login is an error of the kind `PermissionDenied`.
    pub async fn connect(&self, to: SocketAddr) -> io::Result<Stream> {
        let socket = TcpStream::connect(to).await?;
        socket.set_nodelay(true)?;
        // A long MIGRATE is silent, and so is a lost worker. The kernel's probes tell the two apart within seconds.
        let probes = TcpKeepalive::new().with_time(PROBE_EVERY).with_interval(PROBE_EVERY).with_retries(3);
        SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        self.open(socket).await
    }

    /// [`Access::connect`] over a way that already leads to a node, such as a port-forward.
    pub async fn open(&self, way: impl Duplex) -> io::Result<Stream> {
        let mut stream: Stream = match &self.tls {
            Some((connector, host)) => Box::new(connector.connect(host.clone(), way).await?),
            None => Box::new(way),
        };
        if let Some((user, password)) = self.login() {
            log_in(&mut stream, user, password).await?;
        }
        Ok(stream)
    }
}

async fn log_in(stream: &mut Stream, user: &str, password: &str) -> io::Result<()> {
    let mut request = Vec::new();
    encode_command(&mut request, &["AUTH", user, password]);
    stream.write_all(&request).await?;
    stream.flush().await?;
    // Nothing else has been asked, so nothing can follow the reply.
    let mut reply = Vec::new();
    while !reply.ends_with(b"\n") && reply.len() < LONGEST_AUTH_REPLY {
        if stream.read_buf(&mut reply).await? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "the node closed the connection"));
        }
    }
    match String::from_utf8_lossy(&reply).trim_end() {
        "+OK" => Ok(()),
        refusal => {
            let kind = if refusal.starts_with("-WRONGPASS") { ErrorKind::PermissionDenied } else { ErrorKind::Other };
            let refusal = refusal.trim_start_matches('-').replace(password, "…");
            Err(io::Error::new(kind, format!("logging in as {user}: {}", refusal.escape_debug())))
        }
    }
}

/// A client on this stream, with no timeouts. It must be called inside a tokio runtime.
pub async fn multiplex(stream: Stream) -> io::Result<MultiplexedConnection> {
    let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
    let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    let (connection, driver) =
        MultiplexedConnection::new_with_config(&settings, stream, config).await.map_err(io::Error::other)?;
    // It ends when the last clone of the connection is dropped.
    tokio::spawn(driver);
    Ok(connection)
}

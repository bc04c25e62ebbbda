//! Tells systemd, for a unit of `Type=notify`, when the node is ready and when it stops.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use slotwise_config::Supervised;
use slotwise_server::Milestone;
use socket2::{Domain, SockAddr, Socket, Type};

/// How long the command thread waits for room in the supervisor's queue.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Supervisor(Socket);

impl Supervisor {
    /// The one that `supervised` asks for. `Err` says why there is none, which is no reason not to serve.
    pub fn find(wanted: Supervised) -> Result<Option<Supervisor>, String> {
        match (wanted, std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())) {
            (Supervised::No, _) | (Supervised::Auto, None) => Ok(None),
            (Supervised::Upstart, _) => Err("only systemd can be notified".into()),
            (Supervised::Systemd, None) => Err("NOTIFY_SOCKET is not set, as it is in a unit of Type=notify".into()),
            (Supervised::Systemd | Supervised::Auto, Some(name)) => match connect(name.clone()) {
                Ok(socket) => Ok(Some(Supervisor(socket))),
                Err(cause) => Err(format!("can't reach NOTIFY_SOCKET {name:?}: {cause}")),
            },
        }
    }

    pub fn tell(&self, milestone: Milestone) {
        let message = match milestone {
            Milestone::Serving => "READY=1",
            Milestone::Exiting => "STOPPING=1",
        };
        if let Err(cause) = self.0.send(message.as_bytes()) {
            tracing::warn!("Can't send {message} to systemd: {cause}");
        }
    }
}

fn connect(name: OsString) -> io::Result<Socket> {
    let mut name = name.into_vec();
    // An abstract name starts with a zero byte, which no variable can hold.
    if let [first @ b'@', ..] = name.as_mut_slice() {
        *first = 0;
    }
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.connect(&SockAddr::unix(OsString::from_vec(name))?)?;
    Ok(socket)
}

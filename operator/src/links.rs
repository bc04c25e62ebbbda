//! The connections to one cluster's nodes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{AsyncConnectionConfig, IntoConnectionInfo, RedisConnectionInfo, RedisResult};
use slotwise_plan::{Command, Error};
use slotwise_resp::Value;

const PROBE_EVERY: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Links {
    idle: Rc<RefCell<HashMap<SocketAddr, MultiplexedConnection>>>,
}

impl Links {
    /// A connection is kept only after a clean exchange, so no reply can be taken for that of a later command.
    pub async fn send(
        &self,
        to: SocketAddr,
        password: Option<&str>,
        commands: &[Command],
        timeout: Duration,
    ) -> Result<Vec<Value>, Error> {
        let mut pipeline = redis::pipe();
        for command in commands {
            let mut encoded = redis::Cmd::new();
            for arg in command.args() {
                encoded.arg(arg.as_slice());
            }
            pipeline.add_command(encoded);
        }
        let idle = self.idle.borrow_mut().remove(&to);
        let exchange = async {
            let mut connection = match idle {
                Some(connection) => connection,
                None => connect(to, password).await?,
            };
            let replies = connection.send_packed_commands(&pipeline, 0, commands.len()).await?;
            self.idle.borrow_mut().insert(to, connection);
            RedisResult::Ok(replies.into_iter().map(convert).collect())
        };
        match tokio::time::timeout(timeout, exchange).await {
            Ok(replies) => replies.map_err(|error| Error(format!("{to}: {error}"))),
            Err(_) => Err(Error(format!("{to}: no reply within {timeout:?}"))),
        }
    }

    /// Closes the connections to addresses that no member has any more.
    pub fn keep_only(&self, addresses: impl Iterator<Item = SocketAddr>) {
        let addresses: Vec<SocketAddr> = addresses.collect();
        self.idle.borrow_mut().retain(|address, _| addresses.contains(address));
    }
}

async fn connect(to: SocketAddr, password: Option<&str>) -> RedisResult<MultiplexedConnection> {
    let mut settings = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(password) = password {
        settings = settings.set_password(password);
    }
    // A long MIGRATE is silent, and so is a lost worker. The kernel's probes tell the two apart within seconds.
    let probes = TcpKeepalive::new().with_time(PROBE_EVERY).with_interval(PROBE_EVERY).with_retries(3);
    let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(probes);
    let info =
        (to.ip().to_string(), to.port()).into_connection_info()?.set_redis_settings(settings).set_tcp_settings(tcp);
    let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    redis::Client::open(info)?.get_multiplexed_async_connection_with_config(&config).await
}

fn convert(value: redis::Value) -> Value {
    match value {
        redis::Value::Nil => Value::Null,
        redis::Value::Okay => Value::Status("OK".to_owned()),
        redis::Value::SimpleString(text) => Value::Status(text),
        redis::Value::Int(number) => Value::Integer(number),
        redis::Value::BulkString(bytes) => Value::Bulk(bytes),
        redis::Value::Array(items) => Value::Array(items.into_iter().map(convert).collect()),
        redis::Value::ServerError(error) => Value::Error(format!("{} {}", error.code(), error.details().unwrap_or(""))),
        _ => Value::Error("a reply that is not RESP2".to_owned()),
    }
}

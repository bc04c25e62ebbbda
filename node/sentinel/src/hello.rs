//! The message by which sentinels find each other, and spread the result of a failover.

use crate::address::Address;
use crate::local::{Epoch, parse_id};

pub const CHANNEL: &str = "__sentinel__:hello";

#[derive(Debug)]
pub(crate) struct Hello<'a> {
    pub sender: Address,
    pub sender_id: String,
    pub epoch: Epoch,
    pub name: &'a [u8],
    pub primary: Address,
    /// Of the failover that made it the primary.
    pub config_epoch: Epoch,
}

impl Hello<'_> {
    pub fn parse(message: &[u8]) -> Option<Hello<'_>> {
        let fields: Vec<&[u8]> = message.splitn(9, |&byte| byte == b',').collect();
        let [host, port, id, epoch, name, primary_host, primary_port, config_epoch] = fields[..] else { return None };
        Some(Hello {
            sender: Address::parse(host, port)?,
            sender_id: parse_id(id)?,
            epoch: Epoch::parse(epoch)?,
            name,
            primary: Address::parse(primary_host, primary_port)?,
            config_epoch: Epoch::parse(config_epoch)?,
        })
    }
}

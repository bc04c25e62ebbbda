//! The mutual challenge that opens a bus link under `cluster-secret`, and the source of unguessable bytes behind it.
//!
//! ```text
//! dialer   → HELLO     its nonce
//! listener → CHALLENGE its nonce
//! dialer   → PROOF     HMAC(secret, PROOF, both nonces)
//! listener → WELCOME   HMAC(secret, WELCOME, both nonces)
//! ```
//!
//! The dialer proves itself first, so connecting to a node yields nothing to guess the secret from.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::Secrets;

const SIGNATURE: &[u8; 4] = b"SWa1";
pub(crate) const FRAME_LEN: usize = SIGNATURE.len() + 1 + 32;

const HELLO: u8 = 1;
const CHALLENGE: u8 = 2;
const PROOF: u8 = 3;
const WELCOME: u8 = 4;

type Nonce = [u8; 32];

fn mac(key: &[u8], parts: &[&[u8]]) -> Hmac<Sha256> {
    let mut mac = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
    for part in parts {
        mac.update(part);
    }
    mac
}

/// Stretches one random seed into node ids and nonces, none of which tells anything about the next.
pub(crate) struct Entropy {
    seed: [u8; 32],
    drawn: u64,
}

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Entropy {
        Entropy { seed, drawn: 0 }
    }

    /// At most 32 bytes.
    pub fn draw<const N: usize>(&mut self) -> [u8; N] {
        self.drawn += 1;
        let block = mac(&self.seed, &[&self.drawn.to_be_bytes()]).finalize().into_bytes();
        std::array::from_fn(|index| block[index])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AuthError {
    #[error("it has no cluster-secret, and this node requires one")]
    Missing,
    #[error("it has a cluster-secret, and this node has none")]
    Unexpected,
    #[error("it has another cluster-secret")]
    Wrong,
    #[error("it does not speak the cluster bus protocol")]
    Malformed,
}

/// How far one end of a link has come.
pub(crate) enum Auth {
    /// A listener, before the first byte.
    Listening,
    Greeted {
        secret: Vec<u8>,
        nonce: Nonce,
    },
    Challenged {
        nonces: [Nonce; 2],
    },
    Proved {
        secret: Vec<u8>,
        nonces: [Nonce; 2],
    },
    /// Messages may flow. It keeps the secret that was proved, to close the link once that is no longer accepted.
    Open(Option<Vec<u8>>),
}

pub(crate) struct Advance {
    pub used_bytes: usize,
    pub answer: Option<Vec<u8>>,
}

fn frame(step: u8, value: &[u8]) -> Vec<u8> {
    [SIGNATURE.as_slice(), &[step], value].concat()
}

fn proof(step: u8, secret: &[u8], [dialer, listener]: &[Nonce; 2]) -> Hmac<Sha256> {
    mac(secret, &[SIGNATURE, &[step], dialer, listener])
}

impl Auth {
    /// A dialer's state once connected, and what it sends first.
    pub fn dial(secrets: &Secrets, entropy: &mut Entropy) -> (Auth, Option<Vec<u8>>) {
        let Some(secret) = secrets.current.clone() else { return (Auth::Open(None), None) };
        let nonce = entropy.draw();
        (Auth::Greeted { secret, nonce }, Some(frame(HELLO, &nonce)))
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Auth::Open(_))
    }

    /// Takes the next step if `input` holds enough for it.
    pub fn advance(
        &mut self,
        input: &[u8],
        secrets: &Secrets,
        entropy: &mut Entropy,
    ) -> Result<Option<Advance>, AuthError> {
        let Some(signature) = input.first_chunk() else { return Ok(None) };
        if matches!(self, Auth::Listening) && signature == crate::wire::SIGNATURE {
            if !secrets.accepts(None) {
                return Err(AuthError::Missing);
            }
            *self = Auth::Open(None);
            return Ok(Some(Advance { used_bytes: 0, answer: None }));
        }
        if signature != SIGNATURE {
            return Err(AuthError::Malformed);
        }
        let Some([_, _, _, _, step, value @ ..]) = input.first_chunk::<FRAME_LEN>() else { return Ok(None) };
        let answer = |step, secret, nonces| Some(frame(step, &proof(step, secret, nonces).finalize().into_bytes()));
        let (next, answer) = match (&*self, *step) {
            (Auth::Listening, HELLO) => {
                secrets.accepted().next().ok_or(AuthError::Unexpected)?;
                let nonce = entropy.draw();
                (Auth::Challenged { nonces: [*value, nonce] }, Some(frame(CHALLENGE, &nonce)))
            }
            (Auth::Greeted { secret, nonce }, CHALLENGE) => {
                let nonces = [*nonce, *value];
                (Auth::Proved { secret: secret.clone(), nonces }, answer(PROOF, secret, &nonces))
            }
            (Auth::Challenged { nonces }, PROOF) => {
                let proved = |secret: &&[u8]| proof(PROOF, secret, nonces).verify_slice(value).is_ok();
                let secret = secrets.accepted().find(proved).ok_or(AuthError::Wrong)?;
                (Auth::Open(Some(secret.to_vec())), answer(WELCOME, secret, nonces))
            }
            (Auth::Proved { secret, nonces }, WELCOME) => {
                proof(WELCOME, secret, nonces).verify_slice(value).map_err(|_| AuthError::Wrong)?;
                (Auth::Open(Some(secret.clone())), None)
            }
            _ => return Err(AuthError::Malformed),
        };
        *self = next;
        Ok(Some(Advance { used_bytes: FRAME_LEN, answer }))
    }
}

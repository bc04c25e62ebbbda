//! How clients prove who they are.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Auth {
    /// Whether the default user needs the generated password in the Secret NAME-auth.
    #[schemars(extend("x-kubernetes-validations" = [{"rule": "self == oldSelf", "message": "cannot be changed"}]))]
    pub enabled: bool,
}

impl Default for Auth {
    fn default() -> Self {
        Auth { enabled: true }
    }
}

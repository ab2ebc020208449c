//! What a status says about the body that comes with it (RFC 9110, section 15.3).

/// Whether the body is the resource or a part of it. With 204 the resource is empty.
pub(crate) fn carries_resource(status: u16) -> bool {
    matches!(status, 200 | 203 | 204 | 206)
}

/// A success whose body is something else, such as a bot filter's 202 or a receipt with 201.
pub(crate) fn is_success_without_resource(status: u16) -> bool {
    matches!(status, 200..300) && !carries_resource(status)
}

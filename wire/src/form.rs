//! The form of a sign-in.

use std::collections::HashMap;

use bytes::Bytes;

/// The fields of a sign-in. Clients post them either URL-encoded or as multipart form data.
pub async fn read_form(content_type: &str, body: Bytes) -> Result<HashMap<String, String>, multer::Error> {
    let Ok(boundary) = multer::parse_boundary(content_type) else {
        return Ok(form_urlencoded::parse(body.trim_ascii()).into_owned().collect());
    };
    let body = futures_util::stream::iter([Ok::<_, std::convert::Infallible>(body)]);
    let mut form = multer::Multipart::new(body, boundary);
    let mut fields = HashMap::new();
    while let Some(field) = form.next_field().await? {
        fields.insert(field.name().unwrap_or_default().to_string(), field.text().await?);
    }
    Ok(fields)
}
